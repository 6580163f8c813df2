import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import type { Profiler } from 'node:inspector';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import type { Call, Reply } from './serve.js';

type Create = (config: never) => object;
type Api<C extends Create> = Awaited<ReturnType<C>>;
type Args<F> = F extends (...args: infer A) => unknown ? A : never;
type Result<F> = F extends (...args: never[]) => infer R ? Awaited<R> : never;

/** A process that serves the object which its `create` function made. */
export interface Worker<C extends Create> {
  call<M extends keyof Api<C> & string>(
    method: M,
    ...args: Args<Api<C>[M]>
  ): Promise<Result<Api<C>[M]>>;
  /** Starts a CPU profile, and returns the function that ends it. */
  profile(): Promise<() => Promise<Profiler.Profile>>;
  /** Sends SIGTERM. Resolves to whether the process has then exited by itself within `timeout` ms. */
  terminate(timeout: number): Promise<boolean>;
  stop(): Promise<void>;
}

const ROOT = fileURLToPath(new URL('../../', import.meta.url));
let compiled: Promise<string> | undefined;

/**
 * Workers run as plain JavaScript on plain Node. Under tsx each closure in a measured loop would
 * pay for a call that restores its name, and each process would carry a loader thread.
 */
async function compile(): Promise<string> {
  // Inside the package, so that 'tierkeep' and the peers resolve by name.
  const outdir = mkdtempSync(join(ROOT, 'dist', '.bench-'));
  process.once('exit', () => rmSync(outdir, { recursive: true, force: true }));
  await build({
    absWorkingDir: ROOT,
    entryPoints: ['bench/**/*worker.ts'],
    outbase: 'bench',
    outdir,
    bundle: true,
    splitting: true,
    packages: 'external',
    platform: 'node',
    format: 'esm',
  });
  return outdir;
}

/** `file` is the worker's path under bench/, without its extension. */
export async function startWorker<C extends Create>(
  file: string,
  config: Parameters<C>[0],
  nodeFlags: readonly string[] = [],
): Promise<Worker<C>> {
  compiled ??= compile();
  const child = fork(join(await compiled, `${file}.js`), {
    execArgv: ['--expose-gc', ...nodeFlags],
    serialization: 'advanced',
    env: { ...process.env, NODE_ENV: 'production' },
    // Standard output holds the report alone.
    stdio: ['ignore', process.stderr, process.stderr, 'ipc'],
  });
  const waiting = new Map<number, (reply: Reply) => void>();
  let lastId = 0;
  child.on('message', (reply: Reply) => waiting.get(reply.id)?.(reply));
  const exited = once(child, 'exit').then(([code, signal]) => {
    for (const [id, answer] of waiting) answer({ id, error: `it ended with ${signal ?? code}` });
  });

  async function send<T>(method: string, ...args: unknown[]): Promise<T> {
    const id = ++lastId;
    const reply = await new Promise<Reply>((resolve) => {
      waiting.set(id, resolve);
      child.send({ id, method, args } satisfies Call, (error) => {
        if (error) resolve({ id, error: error.message });
      });
    });
    waiting.delete(id);
    if ('value' in reply) return reply.value as T;
    throw new Error(`${file} ${JSON.stringify(config)} failed in ${method}: ${reply.error}`);
  }

  const worker: Worker<C> = {
    call: send,
    async profile() {
      await send('$startProfile');
      return () => send('$endProfile');
    },
    async terminate(timeout) {
      child.kill('SIGTERM');
      const timer = setTimeout(() => child.kill('SIGKILL'), timeout);
      await exited;
      clearTimeout(timer);
      return child.exitCode === 0;
    },
    // No graceful close: some contenders never finish one after an outage.
    async stop() {
      child.kill('SIGKILL');
      await exited;
    },
  };
  try {
    await send('$create', config);
  } catch (error) {
    await worker.stop();
    throw error;
  }
  return worker;
}
