import { once } from 'node:events';
import { ignore, reasonOf, redact, TierkeepError } from '../../support/errors.js';
import { printable } from '../../support/printable.js';
import { EXIT } from './exit-codes.js';

/** Results go to stdout and all else to stderr. No control character of stored text reaches either. */
export class Output {
  json: boolean;

  constructor(json: boolean) {
    this.json = json;
    process.stderr.on('error', ignore);
    process.stdout.on('error', (error: NodeJS.ErrnoException) => {
      // A reader such as `head` has seen enough.
      if (error.code === 'EPIPE') process.exit(process.exitCode ?? EXIT.ok);
      this.failure(error);
      process.exit(EXIT.failed);
    });
  }

  /** Prints `data` with `--json`, and else `lines`. */
  print(data: object, lines: readonly string[]): void {
    const shown = this.json ? [toJson(data)] : lines.map(printable);
    process.stdout.write(shown.map((line) => `${line}\n`).join(''));
  }

  /** For text that is printable already. Resolves once stdout can take more. */
  async write(text: string): Promise<void> {
    if (!process.stdout.write(text)) await once(process.stdout, 'drain');
  }

  /** Progress and notices. With `--json` they are JSON too. */
  note(message: string): void {
    const note = redact(message);
    process.stderr.write(`${this.json ? toJson({ note }) : printable(note)}\n`);
  }

  failure(error: unknown): void {
    const code = error instanceof TierkeepError ? error.code : 'FAILED';
    const message = redact(reasonOf(error));
    const line = this.json ? toJson({ error: { code, message } }) : `tierkeep: ${message}`;
    process.stderr.write(`${printable(line)}\n`);
  }
}

/** One line of JSON, also for the types that JSON lacks. Bytes are given in base64. */
export function toJson(data: unknown): string {
  function replace(this: Record<string, unknown>, key: string, value: unknown): unknown {
    const original = this[key];
    if (original instanceof ArrayBuffer) return Buffer.from(original).toString('base64');
    if (Buffer.isBuffer(original)) return original.toString('base64');
    if (typeof value === 'bigint' || value instanceof RegExp) return String(value);
    if (value instanceof Error) return { ...value, name: value.name, message: value.message };
    if (typeof value !== 'object' || value === null || Array.isArray(value)) return value;
    return Symbol.iterator in value ? Array.from(value as Iterable<unknown>) : value;
  }
  return printable(JSON.stringify(data, replace));
}

/** A key or a tag as it is, or in JSON's quotes if it could be mistaken for another. */
export function nameOf(text: string): string {
  const isPlain = text !== '' && text[0] !== '"' && printable(text) === text.trim();
  return isPlain ? text : printable(JSON.stringify(text));
}

/** Such as `1 key` and `1,200 keys`. */
export function counted(count: number, noun: string, plural = `${noun}s`): string {
  return `${count.toLocaleString('en-US')} ${count === 1 ? noun : plural}`;
}

/** In its two largest units, such as `4m 59s`. */
export function durationOf(ms: number): string {
  if (ms < 1000) return `${Math.round(ms)} ms`;
  const seconds = Math.round(ms / 1000);
  const parts = [
    [Math.floor(seconds / 86_400), 'd'],
    [Math.floor(seconds / 3600) % 24, 'h'],
    [Math.floor(seconds / 60) % 60, 'm'],
    [seconds % 60, 's'],
  ] as const;
  const first = parts.findIndex(([count]) => count > 0);
  const largest = parts.slice(first, first + 2).filter(([count]) => count > 0);
  return largest.map(([count, unit]) => count + unit).join(' ');
}
