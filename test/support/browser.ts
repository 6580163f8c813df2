import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Readable, Writable } from 'node:stream';
import { onTestFinished } from 'vitest';
import { requireProgram } from './programs.js';

const FLAGS = [
  ...['--headless', '--disable-gpu', '--disable-quic', '--no-first-run'],
  ...['--disable-background-networking', '--disable-component-update', '--disable-sync'],
  // Chromium's sandbox refuses to start as root.
  ...(process.getuid?.() === 0 ? ['--no-sandbox'] : []),
];

/** The parts of the DevTools protocol's messages that are read here. */
interface Message {
  id?: number;
  method?: string;
  error?: unknown;
  params?: { entry?: { level: string } };
  result?: {
    targetId?: string;
    sessionId?: string;
    exceptionDetails?: unknown;
    result?: { value?: unknown };
  };
}

/** Starts Chromium for one test, and returns a function that sends it a command over its pipe. */
function startBrowser(onEvent: (event: Message) => void) {
  const profile = mkdtempSync(join(tmpdir(), 'tierkeep-browser-'));
  const flags = [...FLAGS, '--remote-debugging-pipe', `--user-data-dir=${profile}`, 'about:blank'];
  const child = spawn(requireProgram('chromium'), flags, {
    stdio: ['ignore', 'ignore', 'ignore', 'pipe', 'pipe'],
  });
  const [commands, replies] = child.stdio.slice(3) as [Writable, Readable];
  const closed = once(child, 'close');
  onTestFinished(async () => {
    // After a signal, its other processes would go on writing to the profile.
    commands.write(`${JSON.stringify({ id: 0, method: 'Browser.close' })}\0`);
    const force = setTimeout(() => child.kill('SIGKILL'), 5000);
    await closed;
    clearTimeout(force);
    await rm(profile, { recursive: true, force: true, maxRetries: 10 });
  });

  const waiting: ((reply: Message) => void)[] = [];
  let partial = '';
  for (const pipe of [commands, replies]) pipe.on('error', () => child.kill());
  replies.setEncoding('utf8').on('data', (text: string) => {
    const messages = (partial + text).split('\0');
    partial = messages.pop() ?? '';
    for (const message of messages.map((each): Message => JSON.parse(each))) {
      if (message.id === undefined) onEvent(message);
      else waiting[message.id - 1]?.(message);
    }
  });

  return async (method: string, params: object, sessionId?: string) => {
    const reply = new Promise<Message>((resolve) => waiting.push(resolve));
    commands.write(`${JSON.stringify({ id: waiting.length, method, params, sessionId })}\0`);
    const gone = closed.then((status): Message => ({ error: `Chromium ended: ${status}` }));
    const { error, result = {} } = await Promise.race([reply, gone]);
    const failure = error ?? result.exceptionDetails;
    if (failure) throw new Error(`${method} failed: ${JSON.stringify(failure)}`);
    return result;
  };
}

/** Opens `url` in headless Chromium. `errors` collects uncaught exceptions and logged errors. */
export async function openPage(url: string) {
  const errors: unknown[] = [];
  const send = startBrowser(({ method, params }) => {
    const isError = method === 'Runtime.exceptionThrown' || params?.entry?.level === 'error';
    if (isError) errors.push(params);
  });
  const { targetId } = await send('Target.createTarget', { url: 'about:blank' });
  const { sessionId } = await send('Target.attachToTarget', { targetId, flatten: true });
  await send('Runtime.enable', {}, sessionId);
  await send('Log.enable', {}, sessionId);
  await send('Page.navigate', { url }, sessionId);

  const evaluate = async (expression: string) =>
    (await send('Runtime.evaluate', { expression, returnByValue: true }, sessionId)).result?.value;
  const find = (selector: string) => `document.querySelector(${JSON.stringify(selector)})`;
  return {
    errors,
    evaluate,
    textOf: (selector: string) => evaluate(`${find(selector)}.textContent`),
    click: (selector: string) => evaluate(`${find(selector)}.click()`),
  };
}
