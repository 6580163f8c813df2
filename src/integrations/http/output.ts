import type { ServerResponse } from 'node:http';
import { applyValidators } from './conditional.js';
import type { Fields } from './fields.js';

export type OutputMethod = 'writeHead' | 'flushHeaders' | 'write' | 'end';

/** The methods through which everything leaves a response, without their many overloads. */
export type Output = Record<OutputMethod, (...args: unknown[]) => unknown>;

/** The methods as they are now, with whatever earlier middleware has wrapped around them. */
export function outputOf(res: ServerResponse): Output {
  const { writeHead, flushHeaders, write, end } = res as unknown as Output;
  return { writeHead, flushHeaders, write, end };
}

export function setOutput(res: ServerResponse, methods: Partial<Output>): void {
  Object.assign(res, methods);
}

/** A copy of the bytes of a `write` or `end` call: the caller is free to use its buffer again. */
export function bytesOf([chunk, encoding]: unknown[]): Buffer | undefined {
  if (chunk instanceof Uint8Array) return Buffer.from(chunk);
  if (typeof chunk !== 'string') return undefined;
  return Buffer.from(chunk, typeof encoding === 'string' ? (encoding as BufferEncoding) : 'utf8');
}

/** Lets Node choose the text for a new status. HTTP/2 has none, and warns when it is touched. */
export function resetStatusMessage(res: ServerResponse): void {
  if (res.req.httpVersionMajor !== 2) res.statusMessage = '';
}

/** Puts the arguments of a `writeHead` call on the response, where they can be read and changed. */
export function absorbHead(res: ServerResponse, [status, second, third]: unknown[]): void {
  res.statusCode = Number(status);
  if (typeof second === 'string') res.statusMessage = second;
  const given = typeof second === 'string' ? third : (third ?? second);
  if (!Array.isArray(given)) {
    for (const [name, value] of Object.entries(given ?? {})) res.setHeader(name, value);
    return;
  }
  // Names and values alternate, or come in pairs. A name may come more than once.
  const list = Array.isArray(given[0]) ? given.flat() : given;
  for (let at = 0; at < list.length; at += 2) res.removeHeader(list[at]);
  for (let at = 0; at < list.length; at += 2) res.appendHeader(list[at], list[at + 1]);
}

/** `applyValidators` for a handler's own response, which may have a status text. */
export function answerIfCurrent(request: Fields, res: ServerResponse): void {
  if (applyValidators(request, res)) resetStatusMessage(res);
}
