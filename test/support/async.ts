import { type ChildProcess, type ForkOptions, fork } from 'node:child_process';
import { once } from 'node:events';
import { createRequire } from 'node:module';
import { pathToFileURL } from 'node:url';

// Taken at import, before a test can install fake timers.
const { setTimeout: realSetTimeout, setImmediate: realSetImmediate } = globalThis;
const realNow = performance.now.bind(performance);

export interface Deferred<T> {
  promise: Promise<T>;
  resolve(value: T | PromiseLike<T>): void;
  reject(reason?: unknown): void;
}

/** A promise that the test settles, to put the steps of a race in a chosen order. */
export function deferred<T = void>(): Deferred<T> {
  const result = {} as Deferred<T>;
  result.promise = new Promise<T>((resolve, reject) => Object.assign(result, { resolve, reject }));
  return result;
}

/** Waits in real time, even under fake timers. Tests should prefer `until`. */
export function pause(ms: number): Promise<void> {
  return new Promise((resolve) => realSetTimeout(resolve, ms));
}

/** Lets promise callbacks, `nextTick` and one `setImmediate` turn run, even under fake timers. */
export function settle(): Promise<void> {
  return new Promise((resolve) => realSetImmediate(resolve));
}

/**
 * Polls in real time until `condition` gives a truthy value, and returns that value.
 * A condition that throws counts as not met; its last error is the timeout's `cause`.
 */
export async function until<T>(
  condition: () => T | PromiseLike<T>,
  timeout = 10_000,
): Promise<NonNullable<T>> {
  const deadline = realNow() + timeout;
  let cause: unknown;
  do {
    try {
      const result = await condition();
      if (result) return result;
    } catch (error) {
      cause = error;
    }
    await pause(10);
  } while (realNow() < deadline);
  throw new Error(`Still not true after ${timeout} ms: ${condition}`, { cause });
}

const tsx = pathToFileURL(createRequire(import.meta.url).resolve('tsx')).href;
const children = new Set<ChildProcess>();
process.once('exit', () => {
  for (const child of children) child.kill('SIGKILL');
});

/** Starts a TypeScript file with an IPC channel. The child's pid is the script's own. */
export function forkScript(
  file: string | URL,
  args: readonly string[] = [],
  options: ForkOptions = {},
): ChildProcess {
  const child = fork(file, args, {
    ...options,
    execArgv: ['--import', tsx, ...(options.execArgv ?? [])],
  });
  children.add(child);
  child.once('exit', () => children.delete(child));
  return child;
}

export interface ScriptResult {
  /** `null` when a signal ended the script. */
  code: number | null;
  signal: NodeJS.Signals | null;
  stdout: string;
  stderr: string;
}

/** Runs a TypeScript file to its end. It is killed after `options.timeout` (25 s by default). */
export async function runScript(
  file: string | URL,
  args: readonly string[] = [],
  options: ForkOptions = {},
): Promise<ScriptResult> {
  const child = forkScript(file, args, {
    timeout: 25_000,
    killSignal: 'SIGKILL',
    ...options,
    stdio: ['ignore', 'pipe', 'pipe', 'ipc'],
  });
  const output = { stdout: '', stderr: '' };
  for (const stream of ['stdout', 'stderr'] as const) {
    child[stream]?.setEncoding('utf8').on('data', (text: string) => {
      output[stream] += text;
    });
  }
  const [code, signal] = await once(child, 'close');
  return { code, signal, ...output };
}
