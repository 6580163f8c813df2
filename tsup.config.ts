import { defineConfig, type Options } from 'tsup';
import { entryPoints } from './scripts/entry-points.js';

/**
 * esbuild writes a class that refers to itself as `var A = class _A`, which shows in stack traces
 * and in `name`. Its own cure, `keepNames`, adds a call to the making of every named closure.
 */
const keepClassNames: NonNullable<Options['plugins']>[number] = {
  name: 'keep-class-names',
  renderChunk(source) {
    let code = source;
    for (const [, name] of source.matchAll(/^var (\w+) = class _\1\b/gm)) {
      code = code.replaceAll(new RegExp(`(?<![\\w$])_${name}\\b`, 'g'), `${name}`);
    }
    return { code };
  },
};

export default defineConfig({
  entry: { ...entryPoints, cli: 'src/integrations/cli/main.ts' },
  format: ['esm', 'cjs'],
  target: 'node20.19',
  // Shared chunks give every entry point the same classes.
  splitting: true,
  // With this Rollup converts the chunks to CommonJS. Without it Sucrase does, and rewrites class
  // fields and optional chains into slow helper calls.
  treeshake: true,
  // node:sqlite has no name without the prefix.
  removeNodeProtocol: false,
  plugins: [keepClassNames],
});
