import type { Bus } from '../tier/bus.js';
import { encodeMessage, type Notice } from '../tier/message.js';
import type { AsyncTier } from '../tier/tier.js';

/** In characters of keys. JSON can make six bytes of one, which keeps a message under 512 KB. */
const MAX_KEYS_LENGTH = 64 * 1024;

/**
 * A bus as a tier that holds nothing and publishes what is deleted from it. Behind a `RemoteTier` it gets
 * what every tier gets: batching, a deadline, a breaker, and a repair for each message it missed.
 */
export function createBusTier(bus: Pick<Bus, 'publish'>, processId: string): AsyncTier {
  const publish = (notice: Notice) => bus.publish(encodeMessage(processId, notice));
  async function* announce(notice: Notice): AsyncGenerator<string[]> {
    await publish(notice);
    yield [];
  }
  return {
    kind: 'bus',
    sync: false,
    inProcess: false,
    ownsData: true,
    atomic: false,
    leases: false,
    // A message that arrives late only drops a copy.
    fenced: true,
    maxBatch: 1000,
    defaultTtl: undefined,
    pack: (_key, entry) => ({ entry, bytes: 0 }),
    read: async (keys) => keys.map(() => undefined),
    async apply(operations) {
      const groups = inGroups(operations.map(({ key }) => key));
      await Promise.all(groups.map((keys) => publish({ keys })));
      return operations.map(() => true);
    },
    clear: () => announce({ clear: true }),
    deleteMatching: (pattern) => announce({ pattern }),
    ping: () => publish({}),
    close: async () => {},
  };
}

function inGroups(keys: string[]): string[][] {
  const groups: string[][] = [];
  let length = Infinity;
  for (const key of keys) {
    length += key.length;
    if (length > MAX_KEYS_LENGTH) {
      groups.push([]);
      length = key.length;
    }
    groups.at(-1)?.push(key);
  }
  return groups;
}
