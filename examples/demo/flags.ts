import { parseArgs } from 'node:util';

export const USAGE = `Usage: npm run demo -- [--port N] [--workers N]

  --port     The port on 127.0.0.1, or 0 for any free one. Default: 3000.
  --workers  How many processes serve, from 1 to 16. Default: 1.

Set REDIS_URL to add Redis as a tier.`;

export function readFlags() {
  const { values } = parseArgs({
    options: {
      port: { type: 'string', default: '3000' },
      workers: { type: 'string', default: '1' },
      help: { type: 'boolean', default: false },
    },
  });
  return {
    port: between(0, 65_535, '--port', values.port),
    workers: between(1, 16, '--workers', values.workers),
    help: values.help,
  };
}

function between(least: number, most: number, name: string, text: string): number {
  if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
  throw new Error(`${name} must be a whole number from ${least} to ${most}, not "${text}".`);
}
