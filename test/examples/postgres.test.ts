import { expect, it, onTestFinished } from 'vitest';
import { runScript } from '../support/async.js';
import { startPostgres } from '../support/servers.js';
import { describeWith } from '../support/suites.js';

const MAIN = new URL('../../examples/postgres/main.ts', import.meta.url);
const run = (url: string) => runScript(MAIN, [], { env: { ...process.env, DATABASE_URL: url } });

describeWith('postgres', 'the Postgres example', () => {
  it('queries only the misses of each step, together', async () => {
    const server = await startPostgres();
    onTestFinished(() => server.stop());
    const { code, stdout, stderr } = await run(server.url);
    expect([code, stderr]).toEqual([0, '']);
    expect(stdout.match(/(?<=^ {2}).*/gm)).toEqual([
      'query for 3, 1, 404',
      'Product 3 at 300; Product 1 at 100; Product 3 at 300; not found',
      'query for 2',
      'Product 1 at 100; Product 2 at 200; not found',
      'query for 1',
      'Product 1 at 50; Product 2 at 200; Product 3 at 300',
    ]);
  });
});

it('asks for DATABASE_URL', async () => {
  expect(await run('')).toMatchObject({ code: 2, stderr: expect.stringContaining('DATABASE_URL') });
});
