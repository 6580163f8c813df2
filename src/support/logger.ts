import { ignore, reasonOf } from './errors.js';
import { invalidOption } from './validate.js';
import { toLine, warnOnce } from './warnings.js';

/** What pino, winston, Nest's logger and `console` have in common. Nest calls `info` `log`. */
export type Logger = {
  warn(message: string): unknown;
  error(message: string): unknown;
} & ({ info(message: string): unknown } | { log(message: string): unknown });

export type LogLevel = 'info' | 'warn' | 'error';

export function checkLogger(value: unknown): Logger {
  const has = (name: string) => typeof (value as Record<string, unknown>)?.[name] === 'function';
  if (has('warn') && has('error') && (has('info') || has('log'))) return value as Logger;
  throw invalidOption('logger', value, 'an object with warn, error, and info or log');
}

/**
 * Passes one string, because the loggers disagree on where fields go. If the logger fails, the line
 * becomes a process warning.
 */
export function log(logger: Logger, level: LogLevel, message: string): void {
  const line = toLine(message);
  const failed = (error: unknown) =>
    warnOnce('LOGGER_FAILED', `The logger failed: ${reasonOf(error)}`, `It was given: ${line}`);
  const methods = logger as Partial<Record<LogLevel | 'log', (line: string) => unknown>>;
  try {
    const result = (methods[level] ?? methods.log)?.call(logger, line);
    if (result instanceof Promise) result.then(ignore, failed);
  } catch (error) {
    failed(error);
  }
}
