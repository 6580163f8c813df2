import { fileURLToPath } from 'node:url';

export const path = (name) => fileURLToPath(new URL(name, import.meta.url));

export const config = {
  cacheHandler: path('./pages.js'),
  turbopack: { root: path('..') },
  experimental: { cpus: 1 },
};
