import { fileURLToPath } from 'node:url';

const path = (name) => fileURLToPath(new URL(name, import.meta.url));

export const config = {
  cacheHandler: path('./pages.js'),
  cacheHandlers: { default: path('./functions.js') },
  turbopack: { root: path('..') },
  experimental: { cpus: 1 },
};
