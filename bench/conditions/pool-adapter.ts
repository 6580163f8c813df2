import { Redis } from 'ioredis';
import { together } from '../harness/loop.js';

/**
 * A Keyv adapter that behaves as those for SQL do: a few connections with one query at a time on
 * each, a queue in front of them, and no batch methods.
 */
export async function openPoolAdapter(url: string, size: number) {
  const all = await together(size, async () => {
    const connection = new Redis(url, { lazyConnect: true }).on('error', () => {});
    await connection.connect();
    return connection;
  });
  const idle = [...all];
  const waiting: ((connection: Redis) => void)[] = [];

  async function query<T>(send: (connection: Redis) => Promise<T>): Promise<T> {
    const connection = idle.pop() ?? (await new Promise<Redis>((take) => waiting.push(take)));
    try {
      return await send(connection);
    } finally {
      const next = waiting.shift();
      if (next) next(connection);
      else idle.push(connection);
    }
  }

  return {
    get: async (key: string) => (await query((redis) => redis.get(key))) ?? undefined,
    set: (key: string, value: string) => query((redis) => redis.set(key, value)),
    delete: async (key: string) => (await query((redis) => redis.del(key))) > 0,
    clear: async () => void (await query((redis) => redis.flushdb())),
    async disconnect() {
      for (const connection of all) connection.disconnect();
    },
  };
}
