import { createRequire } from 'node:module';

export const require = createRequire(import.meta.url);

export const loaders = {
  import: (name) => import(name),
  require: async (name) => require(name),
};

export const entryPoints = Object.keys(require('tierkeep/package.json').exports)
  .filter((subpath) => subpath !== './package.json')
  .map((subpath) => `tierkeep${subpath.slice(1)}`);
