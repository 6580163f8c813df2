// It runs on the Edge runtime, into which Next bundles the handler's file too.
export function middleware() {}
