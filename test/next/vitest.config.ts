import { defineConfig } from 'vitest/config';
import base from '../../vitest.config.js';

/** These tests need the project that `scripts/test-next` installs, so `npm test` omits them. */
export default defineConfig({
  ...base,
  test: {
    ...base.test,
    include: ['test/next/*.check.ts'],
    testTimeout: 60_000,
    hookTimeout: 300_000,
  },
});
