import { createRequire } from 'node:module';
import { resolve } from 'node:path';

const folder = process.env.TIERKEEP_ADAPTERS;
if (!folder)
  throw new Error('Run these tests with scripts/test-adapters, which installs the stores.');

/** Loads one of the packages in test/adapters/package.json. */
export const load = createRequire(resolve(folder, 'package.json'));
