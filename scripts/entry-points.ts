import { existsSync, readFileSync } from 'node:fs';

const manifest: { exports: object } = JSON.parse(readFileSync('package.json', 'utf8'));

/**
 * The source file of each entry point, by its name in `dist`. A subpath in the manifest's `exports`
 * is the folder of that name among the stores or the integrations.
 */
export const entryPoints: Record<string, string> = Object.fromEntries(
  Object.keys(manifest.exports).flatMap((subpath) => {
    const name = subpath.slice('./'.length);
    const folders = name ? [`src/stores/${name}`, `src/integrations/${name}`] : ['src'];
    return folders
      .map((folder) => `${folder}/index.ts`)
      .filter((file) => existsSync(file))
      .map((file) => [name || 'index', file]);
  }),
);
