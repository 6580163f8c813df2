import { randomUUID } from 'node:crypto';
import { resolve } from 'node:path';
import { type Cache, createCache, memoryStore, TierkeepError } from 'tierkeep';
import { type Flags, parseFlags, USAGE, UsageError } from './flags.js';
import { Repeats } from './repeats.js';
import { replay, type Traffic } from './replay.js';
import { count, report } from './report.js';
import { Shop } from './shop.js';
import { readTrace, TraceError } from './trace.js';
import { zipf } from './zipf.js';

const GENERATED = { keys: 5000, chunks: 50, chunkSize: 1000 };

const interrupt = new AbortController();
process.once('SIGINT', () => interrupt.abort());
process.once('SIGTERM', () => interrupt.abort());

try {
  const flags = parseFlags(process.argv.slice(2));
  if (flags.help) console.log(USAGE);
  else await run(flags);
} catch (error) {
  process.exitCode = explain(error);
}

async function run(flags: Flags): Promise<void> {
  const { trace, max } = flags;
  const cache = await openCache(max, process.env.REDIS_URL);
  const shop = new Shop();
  try {
    const source = trace ?? `Zipf traffic over ${count(GENERATED.keys)} keys`;
    console.log(`Replaying ${source}, with up to ${count(max)} entries in memory.\n`);
    const notes: string[] = [];
    const repeats = new Repeats();
    const traffic = repeats.watch(trafficOf(flags, (note) => notes.push(note)));
    const totals = await replay(traffic, shop, cache, interrupt.signal);
    const parts = [report(totals, cache.stats()), ...notes, repeats.hint(flags)];
    console.log(parts.filter((part) => part !== undefined).join('\n\n'));
  } finally {
    shop.close();
    await cache.clear();
    await cache.disconnect();
  }
}

async function openCache(max: number, redisUrl: string | undefined): Promise<Cache> {
  const stores = [memoryStore({ max })];
  if (redisUrl) {
    const { redisStore } = await import('tierkeep/redis');
    // The TTL cleans up after a run that is killed.
    stores.push(redisStore(redisUrl, { namespace: `replay-${randomUUID()}`, ttl: '1d' }));
  }
  // `ready()` and the report tell of failures, so there is no need for a warning too.
  const cache = createCache({ stores }).on('error', () => {});
  try {
    await cache.ready({ timeout: '3s' });
    return cache;
  } catch (error) {
    await cache.disconnect();
    throw error;
  }
}

function trafficOf({ trace, ...choice }: Flags, onNote: (note: string) => void): Traffic {
  if (trace !== undefined) {
    // npm runs scripts in the project's root, and says here where the user typed the command.
    return readTrace(resolve(process.env.INIT_CWD ?? '', trace), { ...choice, onNote });
  }
  const next = zipf({ keys: GENERATED.keys });
  const chunk = () => Array.from({ length: GENERATED.chunkSize }, () => `${next()}`);
  return Array.from({ length: GENERATED.chunks }, chunk);
}

/** Prints what went wrong, and returns the exit code. */
function explain(error: unknown): number {
  if (interrupt.signal.aborted) return 130;
  if (error instanceof UsageError) {
    console.error(`${error.message}\n\n${USAGE}`);
    return 2;
  }
  if (error instanceof TierkeepError) {
    console.error(`${error.message}\nCheck REDIS_URL, or unset it to run without Redis.`);
  } else {
    console.error(error instanceof TraceError ? error.message : error);
  }
  return 1;
}
