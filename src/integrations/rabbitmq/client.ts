import { createRequire } from 'node:module';
import { ArgumentError } from '../../support/errors.js';

/** Bundlers follow `import()`, and Jest allows only `require`. */
export async function loadAmqplib(): Promise<Pick<typeof import('amqplib'), 'connect'>> {
  try {
    return await import('amqplib');
  } catch {}
  try {
    return createRequire(import.meta.url)('amqplib');
  } catch (cause) {
    const message = 'rabbitBus needs a client to connect with. Run npm install amqplib.';
    throw new ArgumentError('INVALID_ARGUMENT', message, { cause });
  }
}
