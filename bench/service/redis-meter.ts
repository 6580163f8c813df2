import { createClient } from '@keyv/redis';
import { sum, sumOf } from '../harness/numbers.js';
import { type Commander, readStats, redisCpuTime } from '../harness/redis-stats.js';

/** A connection that lasts until its server stops, so that Redis accepts none during a turn. */
export async function keepConnection(url: string): Promise<Commander> {
  const client = createClient({ url, socket: { reconnectStrategy: false } });
  // The same failure rejects the commands.
  await client.on('error', () => {}).connect();
  return { command: (...args) => client.sendCommand(args.map(String)) };
}

/** The totals of some servers since they started. `cpu` is in ms. */
export interface Reading {
  cpu: number;
  commands: number;
  keyHits: number;
}

const cpuOf = async (nodes: readonly Commander[]) =>
  sum(await Promise.all(nodes.map(redisCpuTime)));

async function countsOf(nodes: readonly Commander[]) {
  const stats = await Promise.all(nodes.map(readStats));
  return { commands: sumOf(stats, 'commands'), keyHits: sumOf(stats, 'keyHits') };
}

/** Reads the CPU time last, so that the dearer query falls outside the turn. */
export async function readBefore(nodes: readonly Commander[]): Promise<Reading> {
  return { ...(await countsOf(nodes)), cpu: await cpuOf(nodes) };
}

/**
 * Reads the CPU time first, for the same reason. A contender may still write after it has answered,
 * so a reading counts only if no command follows it before `rest` says that the contender is idle.
 */
export async function readAfter(
  nodes: readonly Commander[],
  rest: () => Promise<void>,
): Promise<Reading> {
  for (;;) {
    const [cpu, counts] = await Promise.all([cpuOf(nodes), countsOf(nodes)]);
    await rest();
    if ((await countsOf(nodes)).commands === counts.commands) return { cpu, ...counts };
  }
}
