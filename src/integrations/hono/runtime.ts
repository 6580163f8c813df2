import type { Context } from 'hono';
import { getRuntimeKey } from 'hono/adapter';

/** What the servers of Node.js, Bun and Deno pass to an application as `c.env`. */
interface Server {
  readonly server?: Server;
  readonly incoming?: { readonly socket?: Readonly<Record<string, string | undefined>> };
  readonly requestIP?: (request: Request) => { address?: string } | null;
  readonly remoteAddr?: { readonly hostname?: string };
}

export const isWorkerd = /* @__PURE__ */ (() => getRuntimeKey() === 'workerd')();

/** The address of the connection. Undefined where the runtime gives none, as under `app.request`. */
export function addressOf(c: Context): string | undefined {
  // Cloudflare writes this header itself. Anywhere else a client could.
  if (isWorkerd) return c.req.header('cf-connecting-ip');
  const env: Server | undefined = c.env;
  const server = env?.server ?? env;
  return (
    server?.incoming?.socket?.remoteAddress ??
    server?.requestIP?.(c.req.raw)?.address ??
    server?.remoteAddr?.hostname
  );
}

/** `c.env` for another request. Under Node.js it keeps the client's address, but not its connection. */
export function detachedEnv({ env }: Context): unknown {
  const socket = (env as Server | undefined)?.incoming?.socket;
  if (isWorkerd || socket === undefined) return env;
  const { remoteAddress, remotePort, remoteFamily } = socket;
  const incoming = { socket: { remoteAddress, remotePort, remoteFamily } };
  return { ...env, incoming, outgoing: undefined };
}

export function executionOf(c: Context): Context['executionCtx'] | undefined {
  try {
    return c.executionCtx;
  } catch {
    // Hono throws where there is none.
    return undefined;
  }
}

/** Keeps a host that stops a request once it is answered from doing so before `work` is done. */
export function waitUntil(c: Context, work: Promise<unknown>): void {
  executionOf(c)?.waitUntil?.(work);
}
