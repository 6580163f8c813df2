import { getPriority, setPriority } from 'node:os';
import { createCache as createPeer } from 'cache-manager';
import { Redis } from 'ioredis';
import { Keyv } from 'keyv';
import { createCache } from 'tierkeep';
import { redisStore } from 'tierkeep/redis';
import { fastestRedis } from '../contenders/keyv.js';
import { serve } from '../harness/serve.js';
import { type Cell, poolSize } from './grid.js';
import { openPoolAdapter } from './pool-adapter.js';
import { type Counts, runProgram } from './program.js';

export type Library = 'tierkeep' | 'cache-manager';

export interface Outcome extends Counts {
  tierDowns: number;
  /** The first `error` event or rejection. */
  firstError: string | undefined;
}

async function openStore({ store, burst }: Cell, url: string): Promise<Keyv> {
  if (store === 'redisStore') return redisStore(url);
  if (store === 'keyv-redis') return fastestRedis(url);
  return new Keyv({ store: await openPoolAdapter(url, poolSize(burst)) });
}

export function create({ directUrl, niceness }: { directUrl: string; niceness: number }) {
  setPriority(Math.max(getPriority(), niceness));
  const direct = new Redis(directUrl);

  async function keysInStore(): Promise<Set<string>> {
    const names = (await direct.keys('*item:*')).filter((name) => !name.includes('__tierkeep:'));
    return new Set(names.map((name) => name.slice(name.indexOf('item:'))));
  }

  return {
    async run(library: Library, cell: Cell, url: string): Promise<Outcome> {
      await direct.flushall();
      const events: Omit<Outcome, keyof Counts> = { tierDowns: 0, firstError: undefined };
      const onError = (error: unknown) => {
        events.firstError ??= String(error);
      };

      async function openTierkeep(stores: Keyv[]) {
        const cache = createCache({ stores });
        cache.on('tierDown', () => events.tierDowns++);
        cache.on('error', ({ error }) => onError(error));
        await cache.ready();
        return cache;
      }

      const stores = [await openStore(cell, url)];
      const cache = library === 'tierkeep' ? await openTierkeep(stores) : createPeer({ stores });
      const outcome = { ...(await runProgram(cell, cache, keysInStore, onError)), ...events };
      await cache.disconnect();
      return outcome;
    },
  };
}

serve(create);
