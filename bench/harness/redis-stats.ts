import type { RedisServer } from '../../test/support/servers.js';

export type Commander = Pick<RedisServer, 'command'>;

/** What a Redis has done since `resetStats`, as the server itself counts it. */
export interface RedisStats {
  /** Without the heartbeats of idle connections, and without these queries. */
  commands: number;
  keyHits: number;
  publishes: number;
  bytesOut: number;
}

const HOUSEKEEPING = /^(ping|info|config|hello|client)\b/;

function field(info: string, name: string): number {
  const value = new RegExp(`^${name}:([\\d.]+)`, 'm').exec(info)?.[1];
  if (value === undefined) throw new Error(`Redis did not report ${name}.`);
  return Number(value);
}

export async function infoField(redis: Commander, name: string): Promise<number> {
  return field(await redis.command<string>('INFO'), name);
}

export async function resetStats(redis: Commander): Promise<void> {
  await redis.command('CONFIG', 'RESETSTAT');
}

export async function readStats(redis: Commander): Promise<RedisStats> {
  const info = await redis.command<string>('INFO', 'all');
  let commands = 0;
  let publishes = 0;
  for (const [, name = '', calls] of info.matchAll(/^cmdstat_(.+?):calls=(\d+)/gm)) {
    if (!HOUSEKEEPING.test(name)) commands += Number(calls);
    if (name === 'publish') publishes = Number(calls);
  }
  const keyHits = field(info, 'keyspace_hits');
  return { commands, publishes, keyHits, bytesOut: field(info, 'total_net_output_bytes') };
}

/** The processor time that the server has used since it started, in ms. */
export async function redisCpuTime(redis: Commander): Promise<number> {
  const info = await redis.command<string>('INFO', 'cpu');
  return (field(info, 'used_cpu_sys') + field(info, 'used_cpu_user')) * 1000;
}

export function countKeys(redis: Commander, pattern: string): Promise<number> {
  return redis.command('EVAL', "return #redis.call('KEYS', ARGV[1])", 0, pattern);
}
