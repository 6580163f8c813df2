import { constants } from 'node:buffer';
import type { Address } from './addresses.js';

/** A longer item could not become a string. */
export const MAX_BODY_BYTES = constants.MAX_STRING_LENGTH;
/** The id of a connection's first request. In binary it ends a line, so a text server answers at once. */
export const GREETING_ID = 0x7fff0d0a;

export interface Request {
  readonly type: 'get' | 'set' | 'add' | 'delete';
  /** At most 250 characters of printable ASCII, with no space. */
  readonly key: string;
  /** The request applies only if the item still has this CAS number. */
  readonly cas?: string | undefined;
  readonly content?: Content;
}

/** What a `set` or an `add` stores. */
export interface Content {
  readonly text: string;
  readonly bytes: number;
  readonly flags: number;
  readonly expiry: number;
}

export interface Item {
  readonly text: string;
  /** In decimal. '0' on a server that has CAS turned off. */
  readonly cas: string;
  readonly flags: number;
}

/** Unless it is `ok`, its text is what the server gave as the reason. */
export interface Reply extends Item {
  /** `unmet`: the item was absent, or not as expected. Nothing after a `garbled` one can be trusted. */
  readonly status: 'ok' | 'unmet' | 'tooLarge' | 'failed' | 'forbidden' | 'garbled';
  /** The request that it answers. Undefined if replies come in the order of the requests. */
  readonly id: number | undefined;
  /** How many bytes it took. */
  readonly size: number;
}

export interface Protocol {
  /** A request that changes nothing, and that any server answers or hangs up on. */
  greeting(address: Address, key: string): Buffer | string;
  /** Whether the first reply shows that the server speaks this protocol. */
  accepts(reply: Reply): boolean;
  encode(request: Request, id: number): Buffer | string;
  /** The reply that starts `at`, or how many bytes from there are needed to go on. */
  decode(bytes: Buffer, at: number): Reply | number;
}

/** A reply that holds no item. */
export function bareReply(status: Reply['status'], text: string, size: number): Reply {
  return { status, id: undefined, text, cas: '0', flags: 0, size };
}
