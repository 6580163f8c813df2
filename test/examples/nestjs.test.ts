import { spawn } from 'node:child_process';
import { once } from 'node:events';
import request from 'supertest';
import { expect, it, onTestFinished } from 'vitest';
import { withoutTimingWarnings } from '../integrations/nestjs/application.js';
import { startRedis } from '../support/servers.js';
import { describeWith } from '../support/suites.js';

async function tryExample(REDIS_URL: string) {
  const env = {
    ...process.env,
    PORT: '0',
    REDIS_URL,
    TSX_TSCONFIG_PATH: 'examples/nestjs/tsconfig.json',
  };
  const child = spawn(process.execPath, ['--import', 'tsx', 'examples/nestjs/main.ts'], { env });
  onTestFinished(() => void child.kill('SIGKILL'));
  const exited = once(child, 'exit');
  let output = '';
  const printed = new Promise<void>((resolve) => {
    for (const stream of [child.stdout, child.stderr]) {
      stream.on('data', (text) => {
        output = withoutTimingWarnings(output + text);
        if (output !== '') resolve();
      });
    }
  });
  await Promise.race([printed, exited]);
  expect(output).toMatch(/^Try: curl -i http:\/\/127\.0\.0\.1:\d+\/products\n$/);
  const client = request(new URL(output.split(' ')[3]).origin);
  const list = async () => {
    const { headers, body } = await client.get('/products');
    return [headers['x-cache'], body[0].price];
  };
  const setPrice = async (price) => (await client.put('/products/1').send({ price })).status;

  expect([await list(), await list()]).toEqual([
    ['MISS', 30],
    ['HIT', 30],
  ]);
  await client.get('/products/1').expect({ id: 1, name: 'Kettle', price: 30 });
  await client.get('/products/9').expect(404);
  expect([
    await setPrice('free'),
    await setPrice(20),
    await setPrice(25),
    await setPrice(1),
  ]).toEqual([400, 200, 200, 429]);
  await client.get('/products/1').expect({ id: 1, name: 'Kettle', price: 25 });
  expect(await list()).toEqual(['MISS', 25]);

  child.kill('SIGTERM');
  await exited;
}

it('caches, invalidates and limits with no server', () => tryExample(''));

describeWith('redis-server', 'with REDIS_URL', () => {
  it('does the same on Redis', async () => {
    const server = await startRedis();
    onTestFinished(() => server.stop());
    await tryExample(server.url);
    // The missing product's placeholder stays for the second in which its turn is open to all.
    await expect
      .poll(() => server.command('KEYS', 'nestjs-example::product:*'), { timeout: 5000 })
      .toEqual(['nestjs-example::product:1']);
  });
});
