import { pause } from '../../test/support/async.js';
import type { Worker } from '../harness/workers.js';
import type { create } from './worker.js';

export type Member = Worker<typeof create>;

export const PROCESSES = 3;
/** How long the fleet has, once the load stops, to be healthy and then to agree with the origin. */
export const MAX_WAIT = 10_000;

export async function isHealthy(fleet: Member[]): Promise<boolean> {
  return (await Promise.all(fleet.map((member) => member.call('isHealthy')))).every(Boolean);
}

/**
 * Repeats until nothing is stale, since a message may still be on its way. Nothing writes, evicts
 * or expires meanwhile, so an entry whose invalidation was lost stays stale.
 */
export async function audit(fleet: Member[], excused: string[] = []) {
  const deadline = performance.now() + MAX_WAIT;
  for (;;) {
    const results = await Promise.all([
      ...fleet.map((member) => member.call('audit', excused)),
      ...fleet.slice(0, 1).map((member) => member.call('auditRedis', excused)),
    ]);
    const cached = results.flatMap((result) => result.cached);
    const stale = results.flatMap((result, index) =>
      result.stale.map(
        (entry) => `${index < fleet.length ? `process ${index}` : 'Redis'}: ${entry}`,
      ),
    );
    if (stale.length === 0 || performance.now() > deadline) return { stale, cached };
    await pause(100);
  }
}
