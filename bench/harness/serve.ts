// The side of a worker that runs in its own process. `workers.ts` is the other side.
import { Session } from 'node:inspector/promises';

export interface Call {
  id: number;
  method: string;
  args: unknown[];
}

export type Reply = { id: number; value: unknown } | { id: number; error: string };

type Methods = Record<string, (...args: unknown[]) => unknown>;

/** Answers the parent's calls with the methods of the object that `create` makes. */
export function serve<Config>(create: (config: Config) => object | Promise<object>): void {
  const inspector = new Session();
  const methods: Methods = {
    async $create(config) {
      Object.assign(methods, await create(config as Config));
    },
    async $startProfile() {
      inspector.connect();
      await inspector.post('Profiler.enable');
      await inspector.post('Profiler.setSamplingInterval', { interval: 250 });
      await inspector.post('Profiler.start');
    },
    $endProfile: async () => (await inspector.post('Profiler.stop')).profile,
  };

  process.on('message', async ({ id, method, args }: Call) => {
    let reply: Reply;
    try {
      const run = methods[method];
      if (!run) throw new Error(`This worker has no method ${method}.`);
      reply = { id, value: await run(...args) };
    } catch (error) {
      reply = { id, error: (error as Error).stack ?? String(error) };
    }
    process.send?.(reply);
  });
  process.on('disconnect', () => process.exit());
}

/** The bytes that survive a full collection, on the heap and in array buffers. */
export function liveBytes(): number {
  // The second pass frees what the first one's finalizers released.
  globalThis.gc?.();
  globalThis.gc?.();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

/** The processor time that this process has used, in ms. */
export function cpuTime(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

/** In ms, on a clock that all processes of the machine share. */
export function sharedClock(): number {
  return Number(process.hrtime.bigint()) / 1e6;
}
