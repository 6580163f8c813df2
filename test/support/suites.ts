import { describe, it } from 'vitest';
import { findProgram, type Program } from './programs.js';

declare module 'vitest' {
  interface TaskMeta {
    missingPrograms?: Program[];
  }
}

/**
 * A suite that needs programs from outside npm. Without one of them it fails under CI. Elsewhere it
 * is skipped, and named at the end of the run by the reporter in `summary.ts`.
 */
export function describeWith(
  programs: Program | Program[],
  name: string,
  suite: () => void | Promise<void>,
): void {
  const missing = [programs].flat().filter((program) => !findProgram(program));
  if (missing.length === 0) {
    describe(name, suite);
    return;
  }
  it(name, ({ task, skip }) => {
    const reason = `${missing.join(', ')} not installed`;
    if (process.env.CI) throw new Error(`${reason}. Run scripts/test, which installs it.`);
    task.meta.missingPrograms = missing;
    skip(reason);
  });
}
