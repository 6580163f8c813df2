import { createCache as createOriginal } from 'cache-manager';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { createCache } from '../../src/index.js';
import { sorted } from '../cache/setup.js';
import { PROGRAM } from './program.js';

export interface Traits {
  /** Whether tierkeep can list the store's keys. */
  readonly lists: boolean;
  /** How the steps begin that go wrong under cache-manager on this store. */
  readonly originalFails?: string[];
  /** The same for steps that the store itself gets wrong, whichever library calls it. */
  readonly bothFail?: string[];
  /** The steps whose result on this store is a matter of chance. They are left out. */
  readonly unpredictable?: string[];
}

/**
 * Runs the program under both libraries on the store that `open` gives. tierkeep must get every
 * step right, and cache-manager just those that `traits` does not list.
 */
export function compareOn(name: string, traits: Traits, open: () => unknown): void {
  describe(name, () => {
    const problems: unknown[] = [];
    const steps = Object.entries(PROGRAM).filter(([step]) => !traits.unpredictable?.includes(step));
    let [ours, original] = [];

    beforeAll(async () => {
      const store = await open();
      ours = createCache({ stores: [store] });
      original = createOriginal({ stores: [store] });
      await ours.ready();
      for (const event of ['error', 'tierDown'])
        ours.on(event, (problem) => problems.push(problem));
    });
    afterAll(() => ours?.disconnect());

    it.each(steps)('%s', async (step, { run, expected }) => {
      const id = Object.keys(PROGRAM).indexOf(step);
      const isIn = (starts: string[] = []) => starts.some((start) => step.startsWith(start));
      if (isIn(traits.bothFail)) {
        const theirs = await run(original, (key) => `theirs-${id}-${key}`, ours);
        expect(theirs).not.toEqual(expected);
        expect(await run(ours, (key) => `ours-${id}-${key}`, original)).toEqual(theirs);
        return;
      }
      expect(await run(ours, (key) => `ours-${id}-${key}`, original)).toEqual(expected);
      expect(problems.splice(0)).toEqual([]);

      const theirs = await run(original, (key) => `theirs-${id}-${key}`, ours).catch((e) => e);
      if (isIn(traits.originalFails)) {
        expect(theirs).not.toEqual(expected);
      } else expect(theirs).toEqual(expected);
      // The errors that cache-manager's calls cause are emitted on the Keyv that both share.
      problems.length = 0;
    });

    it(traits.lists ? 'lists and deletes by pattern' : 'refuses to delete by pattern', async () => {
      const names = Array.from({ length: 40 }, (_, at) => `${at}`).sort();
      const keys = ['kept', ...names.flatMap((each) => [`users:${each}`, `posts:${each}:draft`])];
      await ours.mset(keys.map((key) => ({ key, value: 1 })));
      if (!traits.lists) {
        const refusal = { code: 'TIER_UNSUPPORTED' };
        await expect(ours.deleteByPrefix('users:')).rejects.toMatchObject(refusal);
        return;
      }
      expect(await sorted(ours.namespace('users').keys())).toEqual(names);
      await ours.namespace('users').clear();
      await ours.deleteByPattern('posts:*:draft');
      const left = await Promise.all(keys.map((key) => original.get(key)));
      expect(keys.filter((_, at) => left[at] !== undefined)).toEqual(['kept']);
      expect(problems).toEqual([]);
    });
  });
}
