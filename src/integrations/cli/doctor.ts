import { reasonOf, redact } from '../../support/errors.js';
import { CHECKS, type Check, type Finding } from './checks.js';
import type { Command } from './command.js';
import { EXIT } from './exit-codes.js';
import { counted } from './output.js';
import type { RedisAccess } from './redis-access.js';

type Result = Finding & { name: string };

/** Fails if any check does. A warning is advice. */
export const doctor: Command = async ({ redis, output }) => {
  const checks: Result[] = [];
  for (const check of CHECKS) {
    const isCutOff = checks[0]?.status === 'fail';
    const result = isCutOff
      ? ({ name: check.name, status: 'skip', detail: 'There is no connection.' } as const)
      : await run(check, redis);
    checks.push(result);
    if (!output.json) output.print({}, linesOf(result));
  }
  const count = (status: Finding['status']) =>
    checks.filter((each) => each.status === status).length;
  const ok = count('fail') === 0;
  const summary = `${counted(count('fail'), 'failure')}, ${counted(count('warn'), 'warning')}.`;
  output.print({ ok, checks }, ['', summary]);
  return ok ? EXIT.ok : EXIT.failed;
};

async function run(check: Check, redis: RedisAccess): Promise<Result> {
  try {
    return { name: check.name, ...(await check.run(await redis.session(), redis)) };
  } catch (error) {
    return { name: check.name, status: 'fail', detail: redact(reasonOf(error)), fix: check.fix };
  }
}

function linesOf({ name, status, detail, fix }: Result): string[] {
  const head = `${(status === 'fail' ? 'FAIL' : status).padEnd(6)}${name.padEnd(12)}`;
  return [head + detail, ...(fix === undefined ? [] : [`${' '.repeat(head.length)}Fix: ${fix}`])];
}
