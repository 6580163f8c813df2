import { afterEach, beforeEach, vi } from 'vitest';

/** The process warnings of the test that is running. Each cause comes only once in a file. */
export function useWarnings(): string[] {
  const warnings: string[] = [];
  let spy: { mockRestore(): void };
  beforeEach(() => {
    warnings.length = 0;
    spy = vi.spyOn(process, 'emitWarning').mockImplementation((text) => {
      warnings.push(String(text));
    });
  });
  afterEach(() => spy.mockRestore());
  return warnings;
}
