import { tracingChannel } from 'node:diagnostics_channel';
import { expect, it } from 'vitest';
import { openCache, owned } from '../../stores/redis/harness.js';
import { runScript } from '../../support/async.js';
import { startRedis } from '../../support/servers.js';
import { describeWith } from '../../support/suites.js';

describeWith('redis-server', 'no cached value reaches', () => {
  it("a span of OpenTelemetry's Redis instrumentation", async () => {
    const { url } = await owned(startRedis());
    const { stdout, stderr } = await runScript(new URL('./redis-spans.ts', import.meta.url), [url]);
    expect(stdout, stderr).toContain('tierkeep EVALSHA');
    expect(stdout).toContain('SET tierkeep::direct');
    expect(stdout).not.toContain('private');
  });

  it("node-redis's own tracing channel", async () => {
    const cache = openCache((await owned(startRedis())).url);
    const seen = [];
    const listener = { start: ({ args }) => seen.push(args.join(' ')) };
    const channel = tracingChannel('node-redis:command');
    channel.subscribe(listener);
    await cache.wrap('k', () => 'private').finally(() => channel.unsubscribe(listener));
    expect(seen.join()).toContain('EVAL');
    expect(seen.join()).not.toContain('private');
  });
});
