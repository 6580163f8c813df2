import { invalidArgument } from '../../support/validate.js';

/** By shape, because the ESM and CommonJS builds each have their own classes. */
export function checkShape(value: unknown, method: string, name: string, expected: string): void {
  if (typeof (value as Record<string, unknown> | undefined)?.[method] === 'function') return;
  throw invalidArgument(name, value, expected);
}
