import { expect, it } from 'vitest';
import { SessionBus } from '../../src/integrations/session-bus.js';
import { listen } from '../stores/redis/harness.js';
import { deferred } from '../support/async.js';

function busWith(publish) {
  const open = async () => ({ publish, confirm: async () => {} });
  return new SessionBus({ name: 'Broker', lazy: true, open, describe: (error) => error });
}

it('lets 10,000 messages wait, and no more', async () => {
  const confirmed = deferred();
  const bus = busWith(() => confirmed.promise);
  const waiting = Array.from({ length: 10_000 }, () => bus.publish('m'));
  await expect(bus.publish('m')).rejects.toMatchObject({ code: 'TIER_OVERFLOW' });
  confirmed.resolve();
  await Promise.all(waiting);
  await expect(bus.publish('m')).resolves.toBeUndefined();
});

it('tells a later listener of the last heartbeat', async () => {
  const bus = busWith(async () => {});
  const first = listen(bus);
  await first.is('up');
  expect(listen(bus).beats).toMatchObject([{ asOf: first.beats.at(-1).asOf }]);
});
