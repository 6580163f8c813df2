#!/usr/bin/env node
import { ArgumentError, ignore } from '../../support/errors.js';
import { parseArguments, USAGE } from './arguments.js';
import { clear } from './clear.js';
import type { Command } from './command.js';
import { del, invalidate } from './delete.js';
import { doctor } from './doctor.js';
import { EXIT } from './exit-codes.js';
import { get } from './get.js';
import { keys } from './keys.js';
import { Output } from './output.js';
import { RedisAccess } from './redis-access.js';
import { watch } from './watch.js';

const COMMANDS = { doctor, get, keys, del, invalidate, clear, watch } satisfies Record<
  string,
  Command
>;

async function main(args: string[]): Promise<number> {
  const output = new Output(args.includes('--json'));
  let redis: RedisAccess | undefined;
  try {
    const request = parseArguments(args, process.env.REDIS_URL);
    if (request === 'help') {
      await output.write(`${USAGE}\n`);
      return EXIT.ok;
    }
    output.json = request.json;
    redis = new RedisAccess(request);
    return await COMMANDS[request.command]({ request, redis, output });
  } catch (error) {
    output.failure(error);
    return error instanceof ArgumentError ? EXIT.usage : EXIT.failed;
  } finally {
    await redis?.close();
  }
}

// Idle connections do not keep a process alive, and `watch` has nothing else that does.
const keepAlive = setInterval(ignore, 60_000);
void main(process.argv.slice(2)).then((code) => {
  process.exitCode = code;
  clearInterval(keepAlive);
});
