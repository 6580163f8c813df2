import { createRequire } from 'node:module';
import { ArgumentError } from '../../support/errors.js';

/** A reply in memcached's binary protocol. */
export interface Reply {
  readonly header: { readonly status: number; readonly opaque: number; readonly cas: Buffer };
  readonly val: Buffer;
}

/** We use memjs to frame messages only. Its `Client` has no CAS, and places keys by modulo. */
export interface Memjs {
  Utils: {
    makeRequestBuffer(
      opcode: number,
      key: string,
      extras: Buffer | string,
      value: string,
      id: number,
    ): Buffer;
    /** `bytes` must hold a whole reply. */
    parseMessage(bytes: Buffer): Reply;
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
