import type { ServerResponse } from 'node:http';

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
