import type { Keyv } from 'keyv';
import { asKeyv6, hasMethods, namespaceOf } from '../shape.js';
import { type AdapterProfile, PAGE_SIZE } from './profile.js';

type Rows = AsyncIterable<readonly unknown[]>;

/** An iterator hides its round trips, so a step ends with the first row after this many ms. */
const STEP_TIME = 10;

/** Lists the keys of any other adapter that can be iterated. */
export function iteratorProfile(
  keyv: Keyv,
  adapter: object,
  prefix: string,
): AdapterProfile | undefined {
  const source = sourceOf(keyv, adapter, prefix);
  if (source === undefined) return undefined;

  return {
    hidesListErrors: true,
    // No key is handed on before the end. Some adapters page by offset, and would skip rows if
    // earlier ones were deleted meanwhile.
    async *list(wanted) {
      const keys: string[] = [];
      let stepEnds = performance.now() + STEP_TIME;
      for await (const [stored] of source.rows()) {
        if (typeof stored === 'string' && stored.startsWith(source.prefix)) {
          const key = stored.slice(source.prefix.length);
          if (wanted(key)) keys.push(key);
        }
        if (performance.now() < stepEnds) continue;
        yield [];
        stepEnds = performance.now() + STEP_TIME;
      }
      for (let at = 0; at < keys.length; at += PAGE_SIZE) yield keys.slice(at, at + PAGE_SIZE);
    },
  };
}

function sourceOf(
  keyv: Keyv,
  adapter: object,
  prefix: string,
): { rows(): Rows | Iterable<readonly unknown[]>; prefix: string } | undefined {
  const keyvRows = { rows: () => keyv.iterator?.(undefined) as Rows, prefix: '' };
  const isIterable = typeof Reflect.get(adapter, 'iterator') === 'function';
  if (asKeyv6(keyv)) return isIterable ? keyvRows : undefined;
  // keyv-file's iterator fails before Node.js 22, but the `keys` that it is built on works.
  if (isIterable && hasMethods(adapter, 'keys', 'saveToDisk')) {
    const file = adapter as { keys(): Promise<Iterable<string>> };
    return {
      async *rows() {
        for (const key of await file.keys()) yield [key];
      },
      prefix,
    };
  }
  // Keyv 5's own iterator fails on a foreign row, and garbles keys if the namespace holds a colon.
  if (isIterable) {
    const { iterator } = adapter as { iterator(namespace: string | undefined): Rows };
    return { rows: () => iterator.call(adapter, prefix ? namespaceOf(keyv) : undefined), prefix };
  }
  // What is left is a Map's subclass, or an iterator that the user gave the Keyv. The bound one that
  // Keyv makes by itself still lists the first store after the Keyv has been given another.
  const isGenerated = keyv.iterator?.name.startsWith('bound ');
  return keyv.iterator && (!isGenerated || adapter instanceof Map) ? keyvRows : undefined;
}
