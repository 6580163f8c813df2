import { randomUUID } from 'node:crypto';

/** An id that no other process has. It is not a secret, so it need not be unpredictable. */
export function uniqueId(): string {
  try {
    return randomUUID();
  } catch {
    // workerd refuses random bytes at the top level of a module, which is where caches are made.
    return Array.from({ length: 3 }, () => Math.random().toString(36).slice(2)).join('-');
  }
}
