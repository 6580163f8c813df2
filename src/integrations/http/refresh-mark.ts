import type { LoadContext } from '../../policy/options.js';

/** Runs a route's handler for one request, and gives what the cache is to store. */
export type RouteLoad = (context: LoadContext) => unknown;

/** What a refresh request carries: the load that waits for it. */
export interface Refresh {
  /** The key of the route that it is meant for. */
  readonly routeKey: string;
  /** Runs `load` and gives its result to the waiting load. Undefined if that is no longer possible. */
  fulfil(load: RouteLoad): Promise<unknown> | undefined;
  /** Has the next client's request do the refresh. */
  leaveToClient(): void;
}

/** A client's request that can be sent through its application again. */
export interface RequestCopy {
  /** Resolves once the request is over, with its status if it was answered. Never rejects. */
  send(refresh: Refresh): Promise<number | undefined>;
  /** Called when the load is over, so that a response with no end does not run on for nobody. */
  closeIfEndless(): void;
}

/** Node's request, or a framework's that has its `socket`. */
interface HasSocket {
  readonly socket?: object | null | undefined;
}

/** On the socket or Hono's context, where no client can put it. Registered, so that every build of this file agrees. */
const REFRESH = Symbol.for('tierkeep.refresh');

export function markAsRefresh(carrier: object, refresh: Refresh): void {
  Object.defineProperty(carrier, REFRESH, { value: refresh });
}

export function markOn(carrier: object): Refresh | undefined {
  return Reflect.get(carrier, REFRESH);
}

export function refreshOf({ socket }: HasSocket): Refresh | undefined {
  return socket ? markOn(socket) : undefined;
}

/** Whether the cache sent this request itself, to refresh a response. A client cannot pose as one. */
export function isRefreshRequest(request: HasSocket): boolean {
  return refreshOf(request) !== undefined;
}
