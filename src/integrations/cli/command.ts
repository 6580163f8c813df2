import type { CommandRequest } from './arguments.js';
import type { Output } from './output.js';
import type { RedisAccess } from './redis-access.js';

export interface CommandContext {
  readonly request: CommandRequest;
  readonly redis: RedisAccess;
  readonly output: Output;
}

/** Resolves to the exit code. */
export type Command = (context: CommandContext) => Promise<number>;
