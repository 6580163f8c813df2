import { availableParallelism } from 'node:os';
import { defineConfig } from 'vitest/config';
import { quickTests } from './test/support/quick.js';
import all from './vitest.config.js';

export default defineConfig({
  ...all,
  // No server runs beside these tests, so they can have every core.
  test: { ...all.test, include: quickTests('test'), maxWorkers: availableParallelism() },
});
