import type { CommandRequest } from './arguments.js';
import type { Output } from './output.js';
import type { RedisAccess } from './redis-access.js';

export const EXIT = { ok: 0, failed: 1, usage: 2, noValue: 3, interrupted: 130 } as const;

export interface CommandContext {
  readonly request: CommandRequest;
  readonly redis: RedisAccess;
  readonly output: Output;
}

/** Resolves to the exit code. */
export type Command = (context: CommandContext) => Promise<number>;
