import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { expect, it, onTestFinished } from 'vitest';
import { forkScript, until } from './async.js';
import { startRedis } from './servers.js';
import { describeWith } from './suites.js';

describeWith('redis-server', 'a test server', () => {
  it('restarts empty on the same port', async () => {
    const redis = await startRedis({ password: 'p@ss' });
    onTestFinished(() => redis.stop());
    await redis.command('SET', 'key', 1);
    await redis.restart();
    expect(await redis.command('DBSIZE')).toBe(0);
  });

  it('does not mistake the holder of its port for itself', async () => {
    const holder = await startRedis();
    onTestFinished(() => holder.stop());
    await expect(startRedis({ port: holder.port })).rejects.toThrow(/already in use/);
  });

  it('goes, with its files, when the process that started it is killed', async () => {
    const child = forkScript(new URL('servers/orphan.fixture.ts', import.meta.url));
    const [{ port, folder }] = await once(child, 'message');
    expect(existsSync(folder)).toBe(true);
    child.kill('SIGKILL');
    await until(() => !existsSync(folder));

    const successor = await startRedis({ port });
    onTestFinished(() => successor.stop());
    expect(await successor.command('PING')).toBe('PONG');
  });
});
