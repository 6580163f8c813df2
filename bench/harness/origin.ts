import { setTimeout as pause } from 'node:timers/promises';
import { createClient } from '@keyv/redis';

export interface Versioned {
  key: string;
  version: number;
}

/** A load takes up to this long after it has read, which is when a write can overtake it. */
export const LONGEST_LOAD = 10;

/** The database of a fleet: a version per key, in a Redis of its own that never fails. */
export async function openOrigin(url: string) {
  const client = await createClient({ url }).connect();

  async function read(keys: string[]): Promise<Versioned[]> {
    const versions = await client.mGet(keys);
    return keys.map((key, index) => ({ key, version: Number(versions[index]) }));
  }

  async function loadMany(keys: string[]): Promise<Versioned[]> {
    const rows = await read(keys);
    await pause(Math.random() * LONGEST_LOAD);
    return rows;
  }

  return {
    read,
    loadMany,
    load: async (key: string) => (await loadMany([key]))[0] as Versioned,
    update: async (key: string): Promise<Versioned> => ({ key, version: await client.incr(key) }),
    /** Notes the time under `field` in the hash `name`. */
    note: (name: string, field: string) => client.hSet(name, field, Date.now()),
    close: () => client.close(),
  };
}

export type Origin = Awaited<ReturnType<typeof openOrigin>>;

export function pick<T>(choices: readonly T[]): T {
  return choices[Math.floor(Math.random() * choices.length)] as T;
}
