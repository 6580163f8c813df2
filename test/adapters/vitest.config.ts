import { defineConfig } from 'vitest/config';
import base from '../../vitest.config.js';

/** These tests need the packages that `scripts/test-adapters` installs, so `npm test` omits them. */
export default defineConfig({
  ...base,
  test: { ...base.test, include: ['test/adapters/*.check.ts'], testTimeout: 60_000 },
});
