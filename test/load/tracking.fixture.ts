// Prints how often async context tracking was entered without a guard, and then with one.
import { AsyncLocalStorage } from 'node:async_hooks';
import { mock } from 'node:test';
import { createCache } from '../../src/index.js';

const { mock: runs } = mock.method(AsyncLocalStorage.prototype, 'run');
const cache = createCache({ retry: 1 });
const rows = cache.loader((ids) => ids.map((id) => ({ id })), { name: 'row' });
await cache.wrap('page', () => cache.wrap('user', () => rows.get(1)));
const unguarded = runs.callCount();
await cache.wrap('other', () => 1, { concurrency: 1 });
console.log(`${unguarded} ${runs.callCount()}`);
process.exit();
