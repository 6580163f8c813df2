import type { RemoteTier } from '../remote/tier.js';
import type { Bus } from '../tier/bus.js';
import { encodeMessage, type Notice } from '../tier/message.js';
import type { Outcome } from '../tier/operations.js';
import type { KeySelector } from '../tier/pattern.js';
import type { AsyncTier } from '../tier/tier.js';
import type { Change } from './stack.js';

/** In characters of keys. JSON can make six bytes of one, which keeps a message under 512 KB. */
const MAX_KEYS_LENGTH = 64 * 1024;

/**
 * Tells other processes of a change once the slowest tier has it, by deleting its keys through `tier`.
 * Told any sooner, they would drop their copies and fetch the old value from that tier again.
 */
export class Relay {
  constructor(readonly tier: RemoteTier) {}

  /** `missedBy` are the tiers that did not take the changes. */
  changed(changes: readonly Change[], _missedBy: readonly RemoteTier[]): Promise<Outcome>[] {
    return this.send(changes.map(({ key }) => key));
  }

  repaired(keys: readonly string[]): void {
    this.send(keys);
  }

  swept(selector: KeySelector): Promise<Error | undefined> {
    return this.tier.outbox.sweep(selector);
  }

  send(keys: readonly string[]): Promise<Outcome>[] {
    return keys.map(
      (key) => new Promise((answer) => this.tier.write({ type: 'delete', key }, true, answer)),
    );
  }
}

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
