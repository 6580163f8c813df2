import type { LoadContext } from '../../policy/options.js';
import type { ResponseHead } from './headers.js';
import { ABORTED, handlerFailed, watchRun } from './loads.js';
import type { Refresh, RequestCopy } from './refresh-mark.js';
import { isStored, type Outcome, type StoredResponse } from './stored.js';

/** The reason that `Cache-Status` gives when the client has asked for a reload. */
export const RELOAD = 'fwd=request';
/** After a 404, say, or `private`, the response that was stored before must not be served again. */
const WITHDRAWN = ['status', 'private', 'no-store', 'no-freshness', 'payload'];

/** One run of a handler. */
export interface Run {
  /** Why the handler runs, as `Cache-Status` says it. */
  readonly reason: string;
  /** The response that it is to replace, if one is kept. */
  readonly stale: StoredResponse | undefined;
  /** Called as soon as the outcome is known, which can be long before the response ends. */
  settle(outcome: Outcome): void;
  /** Called instead for a 5xx, or if one of the user's functions throws. */
  fail(error: unknown): void;
}

/** Writes the head of a stored response, and says whether the body follows. `failure` is the 5xx that it replaces. */
export type WriteHead = (res: ResponseHead, failure?: number) => boolean;

/**
 * The rest of a route, as the loader of one request. It can run only once for a request. Each
 * framework's subclass knows how to run it, to hold back its 5xx, and to answer in its place.
 */
export abstract class RouteHandler {
  /** True once the request has been passed on. */
  started = false;
  /** Resolves to true if the handler's answer is a 5xx, which is then held back for `answerWith` or `proceed`. */
  failed: Promise<boolean> | undefined;
  abstract readonly refresh: Refresh | undefined;
  abstract readonly copy: RequestCopy | undefined;
  /** Whether the client has left, or something else has answered it. */
  abstract readonly isTooLate: boolean;
  protected abstract readonly hasClient: boolean;
  /** The status of the answer that is held back, if one is. */
  protected abstract readonly heldStatus: number | undefined;

  /** The loader for `wrap`. `reason` is what `Cache-Status` says if nothing stale is kept. */
  async load({ previous }: LoadContext, reason: string): Promise<Outcome | undefined> {
    if (this.heldStatus !== undefined) throw handlerFailed(this.heldStatus);
    const mayRun = !this.started && !this.isTooLate;
    this.started = true;
    if (!mayRun) return { unshared: ABORTED };

    const stale = isStored(previous) ? previous : undefined;
    const outcome = await this.#watch(stale && reason !== RELOAD ? 'fwd=stale' : reason, stale);
    // `wrap` deletes the entry that a load of `undefined` was to replace.
    const withdrawn = stale && 'unshared' in outcome && WITHDRAWN.includes(outcome.unshared);
    return withdrawn ? undefined : outcome;
  }

  /** The cache has no answer, so the client gets the handler's, whatever that is. */
  proceed(reason: string): void {
    this.release();
    if (this.started || this.isTooLate) return;
    this.started = true;
    this.pass(reason);
  }

  /** The cache answers the client. An answer that is held back is dropped. */
  abstract answerWith(stored: StoredResponse, writeHead: WriteHead): void;
  /** Passes an error to the framework in place of running the handler. */
  abstract refuse(error: Error, status: number | undefined): void;
  /** Runs the handler and records its response. If there is a stale one, it sets `failed`. */
  protected abstract run(run: Run): void;
  /** Runs the handler and records nothing. */
  protected abstract pass(reason: string): void;
  /** Sends the answer that is held back, and holds back none from now on. */
  protected abstract release(): void;

  #watch(reason: string, stale: StoredResponse | undefined): Promise<Outcome> {
    let giveUp = (): void => {};
    const outcome = new Promise<Outcome>((settle, fail) => {
      giveUp = () => settle({ unshared: ABORTED });
      this.run({ reason, stale, settle, fail });
    });
    watchRun(outcome, () => this.hasClient, giveUp);
    return outcome;
  }
}
