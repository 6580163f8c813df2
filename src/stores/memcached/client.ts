import { createRequire } from 'node:module';
import type { Socket } from 'node:net';
import { ArgumentError } from '../../support/errors.js';

/** A reply in memcached's binary protocol. */
export interface Reply {
  readonly header: { readonly status: number; readonly cas: Buffer };
  readonly val: Buffer;
}

/** One memjs connection: it logs in, frames requests, and matches replies to them. */
export interface MemjsServer {
  username: string | undefined;
  password: string | undefined;
  readonly _socket?: Socket;
  onResponse(id: number, callback: (reply: Reply) => void): void;
  onError(id: number, callback: (error: unknown) => void): void;
  write(request: Buffer): void;
  error(error: Error): void;
}

/** The layer below memjs's `Client`, which has no CAS and places keys by modulo. */
export interface Memjs {
  Server: new (
    host: string,
    port: number,
    username: undefined,
    password: undefined,
    options: object,
  ) => MemjsServer;
  Utils: {
    makeRequestBuffer(
      opcode: number,
      key: string,
      extras: Buffer | string,
      value: string,
      id: number,
    ): Buffer;
  };
}

export function loadMemjs(): Memjs {
  const require = createRequire(import.meta.url);
  try {
    return require('memjs');
  } catch (cause) {
    throw new ArgumentError(
      'INVALID_STORE',
      'memcachedStore needs the memjs package, which cannot be loaded. Run npm install memjs.',
      { cause },
    );
  }
}
