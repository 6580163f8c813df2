import { readFileSync } from 'node:fs';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { serverBusContract } from '../buses/contract.js';
import { startPostgres } from '../support/servers.js';
import { describeWith } from '../support/suites.js';

describeWith('postgres', 'the Postgres bus', () => {
  let server;
  beforeAll(async () => {
    server = await startPostgres();
  });
  afterAll(() => server.stop());

  serverBusContract('postgres', () => server, expect.any(Error));
});

it('is the code that the manual shows', () => {
  const read = (path) => readFileSync(new URL(`../../${path}`, import.meta.url), 'utf8');
  expect(read('docs/custom-bus.md')).toContain(
    `\`\`\`ts\n${read('examples/postgres/bus.ts')}\`\`\``,
  );
});
