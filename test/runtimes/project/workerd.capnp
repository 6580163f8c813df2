using Workerd = import "/workerd/workerd.capnp";

const config :Workerd.Config = (
  services = [
    (name = "main", worker = (
      modules = [(name = "worker", esModule = embed "worker.bundle.mjs")],
      bindings = [(name = "SELF", service = "main")],
      compatibilityDate = "2025-09-15",
      compatibilityFlags = ["nodejs_compat"],
    )),
  ],
);
