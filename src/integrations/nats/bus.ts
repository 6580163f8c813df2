import { setMaxListeners } from 'node:events';
import type { ConnectionOptions, NatsConnection } from 'nats';
import { ignore, TierError } from '../../support/errors.js';
import { checkOptions, checkText, invalidArgument, invalidOption } from '../../support/validate.js';
import type { Bus, BusListener } from '../../tier/bus.js';
import { dialerFor } from './dial.js';
import { Line, natsError } from './line.js';

export interface NatsBusOptions {
  /**
   * The subject, which every cache of the same data must share and no other may.
   * Default: `'tierkeep.invalidations'`.
   */
  readonly subject?: string | undefined;
}

/** Gives a connection that lasts no longer than `life`, unless it is the user's. */
type Opener = (life: AbortController) => Promise<NatsConnection>;

const TICK = 250;
/** With the 1.5 s that a reply may take, a silence is noticed within 2.5 s. */
const TICKS_PER_PING = 4;
const PLAIN_SUBJECT = /^[^\s.*>]+(\.[^\s.*>]+)*$/;

/**
 * Carries invalidations over NATS. `target` is a server's address, the options of `connect`, or a
 * connection, which is never closed.
 */
export function natsBus(
  target: string | ConnectionOptions | NatsConnection,
  options: NatsBusOptions = {},
): Bus {
  checkOptions(options, ['subject'], 'natsBus');
  const subject = checkText(options.subject ?? 'tierkeep.invalidations', 'subject');
  if (!PLAIN_SUBJECT.test(subject)) {
    throw invalidOption('subject', subject, 'words joined by dots, with no spaces or wildcards');
  }
  return new NatsBus(openerFor(target), subject);
}

function openerFor(target: string | ConnectionOptions | NatsConnection): Opener {
  if (typeof target === 'string') return openerFor({ servers: target });
  if (typeof target !== 'object' || target === null || target instanceof Promise) {
    const expected = 'an address, connection options or an awaited connection';
    throw invalidArgument('The first argument of natsBus', target, expected);
  }
  if ('subscribe' in target) return async () => target;
  const dial = dialerFor(target);
  return async ({ signal }) => {
    const connection = await dial(signal);
    const close = (): void => void connection.close().catch(ignore);
    if (signal.aborted) close();
    else signal.addEventListener('abort', close);
    return connection;
  };
}

class NatsBus implements Bus {
  readonly #open: Opener;
  readonly #subject: string;
  /** Wrapped, so that the same listener can subscribe twice. */
  readonly #members = new Set<{ readonly listener: BusListener }>();
  /** The line that is in use or being made. */
  #attempt: { readonly life: AbortController; readonly line: Promise<Line> } | undefined;
  /** Set while it works. */
  #line: Line | undefined;
  #failure: Error | undefined;
  #publishing = 0;
  #timer: NodeJS.Timeout | undefined;
  #ticks = 0;

  constructor(open: Opener, subject: string) {
    this.#open = open;
    this.#subject = subject;
  }

  async publish(text: string): Promise<void> {
    if (this.#failure) throw this.#failure;
    this.#publishing++;
    try {
      await (this.#line ?? (await this.#connect())).publish(text);
    } catch (error) {
      throw natsError(error);
    } finally {
      this.#publishing--;
      if (this.#publishing === 0 && this.#members.size === 0) this.#close();
    }
  }

  subscribe(listener: BusListener): () => void {
    const member = { listener };
    this.#members.add(member);
    if (this.#line) listener.up();
    else if (this.#failure) listener.down(this.#failure);
    this.#timer ??= setInterval(() => this.#tick(), TICK).unref();
    this.#connect().catch(ignore);
    return () => {
      if (this.#members.delete(member) && this.#members.size === 0) this.#close();
    };
  }

  #tick(): void {
    if (!this.#line) this.#connect().catch(ignore);
    else if (++this.#ticks % TICKS_PER_PING === 0) this.#line.confirm().catch(ignore);
  }

  #connect(): Promise<Line> {
    if (this.#attempt) return this.#attempt.line;
    const life = new AbortController();
    // Each server that is tried listens, and past ten listeners Node prints a warning.
    setMaxListeners(0, life.signal);
    life.signal.addEventListener('abort', () => this.#lost(life));
    const line = this.#makeLine(life).catch((error) => {
      life.abort(error);
      throw life.signal.reason;
    });
    this.#attempt = { life, line };
    return line;
  }

  async #makeLine(life: AbortController): Promise<Line> {
    const line = new Line(await this.#open(life), this.#subject, life, (text) => {
      for (const { listener } of this.#members) listener.message(text);
    });
    await line.confirm();
    life.signal.throwIfAborted();
    this.#line = line;
    this.#failure = undefined;
    for (const { listener } of this.#members) listener.up();
    return line;
  }

  #lost(life: AbortController): void {
    if (this.#attempt?.life !== life) return;
    const wasKnown = this.#failure !== undefined;
    const failure = natsError(life.signal.reason);
    this.#attempt = this.#line = undefined;
    this.#failure = failure;
    if (!wasKnown) for (const { listener } of this.#members) listener.down(failure);
  }

  #close(): void {
    clearInterval(this.#timer);
    this.#attempt?.life.abort(new TierError('TIER_CLOSED', 'The NATS bus has no listener left.'));
    this.#timer = this.#failure = undefined;
  }
}
