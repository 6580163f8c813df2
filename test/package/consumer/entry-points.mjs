import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { entryPoints, loaders } from './load.mjs';

for (const name of entryPoints) {
  const esm = await loaders.import(name);
  const cjs = await loaders.require(name);
  assert.notDeepEqual(Object.keys(esm), [], `${name} exports nothing`);
  assert.deepEqual(Object.keys(cjs).sort(), Object.keys(esm), `${name} differs by format`);
  for (const [key, value] of [...Object.entries(esm), ...Object.entries(cjs)]) {
    if (typeof value === 'function' && /^class\b/.test(String(value))) {
      assert.equal(value.name, key, `the build renamed a class of ${name}`);
    }
  }
}

for (const load of Object.values(loaders)) {
  const { ArgumentError } = await load('tierkeep');
  const { memcachedStore } = await load('tierkeep/memcached');
  assert.throws(() => memcachedStore(['127.0.0.1:1'], { namespcae: 'shop' }), ArgumentError);
}

const dist = 'node_modules/tierkeep/dist';
for (const extension of ['.js', '.cjs']) {
  const code = readdirSync(dist)
    .filter((file) => file.endsWith(extension))
    .map((file) => readFileSync(`${dist}/${file}`, 'utf8'))
    .join('\n');
  for (const name of ['TierkeepError', 'CacheManager']) {
    const copies = code.match(new RegExp(`\\b${name} = class\\b`, 'g'));
    assert.equal(copies?.length, 1, `${name} must be defined once in the ${extension} files`);
  }
  const helper = code.match(/\b(__publicField|__privateGet|_optionalChain|__init)\(/)?.[1];
  assert.equal(helper, undefined, `the build put ${helper} in place of native syntax`);
}

console.log(`All ${entryPoints.length} entry points load both ways and share their classes.`);
