import type { Keyv } from 'keyv';
import type { KeyvPacked } from './rows.js';
import { asKeyv6, isSubclassed } from './shape.js';

/** Takes the place of the value in a row that the Keyv could not decode. */
export class Undecodable {
  constructor(readonly cause: unknown) {}
}

/**
 * The objects on which the tier calls a Keyv's methods. They inherit everything from the user's
 * Keyv, hooks and later changes included, and override what would hide a failure. The user's own
 * calls behave as before.
 */
export interface CallViews {
  readonly forReads: Keyv;
  readonly forWrites: Keyv;
  /** For one call that sets these values, in this order. It stores the rows that they have. */
  storing(all: readonly KeyvPacked[]): Keyv;
}

const ROWS = Symbol('rows');
type Storing = Keyv & { [ROWS]?: KeyvPacked[] };

export interface CallViewOwner {
  /** Stands in for the Keyv's `emit`. */
  emit(event: string, ...details: unknown[]): unknown;
  /** Whether a write may have replaced a row since the reads in flight began. */
  hasWritten(): boolean;
}

export function createCallViews(keyv: Keyv, { emit, hasWritten }: CallViewOwner): CallViews {
  // A subclass may have private fields, which an object that inherits from it cannot reach.
  if (isSubclassed(keyv)) return { forReads: keyv, forWrites: keyv, storing: () => keyv };
  const keyv6 = asKeyv6(keyv);
  function serialize(this: Storing, data: { value: unknown }): unknown {
    const packed = this[ROWS]?.pop();
    // A patch of Keyv's prototype may have put another value in its place.
    if (packed?.row !== undefined && packed.value === data.value) return packed.row;
    return keyv6 ? keyv6.encode(data) : keyv.serializeData(data);
  }
  const forWrites = derive(
    keyv,
    keyv6 ? { emit, encode: serialize } : { emit, serializeData: serialize },
  );
  const forReads = derive(keyv, {
    emit,
    ...(keyv6 ? keyv6Decoding(keyv) : keyv5Decoding(keyv)),
    // Keyv deletes a key whose row it finds expired, though a write may have replaced that row.
    delete: (key: string) => hasWritten() || forWrites.delete(key),
    deleteMany: (keys: string[]) => hasWritten() || forWrites.deleteMany(keys),
  });
  const storing = (all: readonly KeyvPacked[]): Keyv => {
    const view: Storing = Object.create(forWrites);
    view[ROWS] = all.toReversed();
    return view;
  };
  return { forReads, forWrites, storing };
}

function undecodable(cause: unknown): { value: Undecodable } {
  return { value: new Undecodable(cause) };
}

/** Matches any JSON in which a string value may start with a colon, and a little more. */
const MAY_HOLD_MARKED_STRING = /[:,[\s]":|\\u003/;

function keyv5Decoding(keyv: Keyv): object {
  // Of the user's own copy of Keyv, which may be another version, or CommonJS where ours is not.
  const stock = new (keyv.constructor as typeof Keyv)();
  const { deserializeData } = Object.getPrototypeOf(keyv);
  return {
    // Makes `get` throw when the store does, rather than answer with a miss.
    throwOnErrors: true,
    deserializeData(data: string): unknown {
      const isStock =
        keyv.deserialize === stock.deserialize &&
        keyv.deserializeData === deserializeData &&
        !keyv.compression;
      if (!isStock || typeof data !== 'string' || MAY_HOLD_MARKED_STRING.test(data)) {
        return keyv.deserializeData(data).catch(undecodable);
      }
      // The stock deserializer is JSON.parse with a reviver, which takes most of its time and
      // changes only strings that start with a colon.
      try {
        return JSON.parse(data);
      } catch (cause) {
        return undecodable(cause);
      }
    },
  };
}

function keyv6Decoding(keyv: Keyv): object {
  const throwing = derive(keyv, {
    emit(_event: string, error: unknown) {
      throw error;
    },
  });
  const keyv6 = asKeyv6(throwing);
  return { decode: (data: unknown) => keyv6?.decode(data).catch(undecodable) };
}

function derive(parent: Keyv, members: object): Keyv {
  return Object.create(parent, Object.getOwnPropertyDescriptors(members));
}
