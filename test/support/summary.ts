import { appendFileSync } from 'node:fs';
import type { Reporter, TestModule } from 'vitest/node';

/**
 * Ends a run by naming the suites that lacked a program, and fails it under CI if anything was
 * skipped. Appends "passed failed" to the file that TIERKEEP_COUNTS names, for `.ci/run` to add up.
 */
export class SummaryReporter implements Reporter {
  onTestRunEnd(modules: readonly TestModule[], unhandledErrors: readonly unknown[]): void {
    const tests = (state: 'passed' | 'failed' | 'skipped') =>
      modules.flatMap((module) => [...module.children.allTests(state)]);

    const skipped = tests('skipped');
    const lacking = skipped.flatMap((test) => {
      const programs = test.meta().missingPrograms?.join(', ');
      return programs ? [`${test.module.relativeModuleId}: ${test.fullName} (${programs})`] : [];
    });
    if (lacking.length > 0) {
      announce('SKIPPED for a missing program. Run scripts/test to install it.', lacking);
    }
    const forbidden = process.env.CI ? skipped.map((test) => test.fullName) : [];
    if (forbidden.length > 0) {
      announce('FAILED: under CI no test may be skipped.', forbidden);
      process.exitCode = 1;
    }

    if (process.env.TIERKEEP_COUNTS) {
      // A file that does not load, or whose hook throws, fails without a failed test.
      const broken = modules.filter(
        (module) => module.state() === 'failed' && module.children.allTests('failed').next().done,
      );
      const failed = [...tests('failed'), ...forbidden, ...broken, ...unhandledErrors];
      appendFileSync(process.env.TIERKEEP_COUNTS, `${tests('passed').length} ${failed.length}\n`);
    }
  }
}

function announce(title: string, lines: string[]): void {
  const rule = '!'.repeat(80);
  console.error([rule, title, ...lines.map((line) => `  ${line}`), rule].join('\n'));
}
