import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { removeFolder, temporaryFolder } from '../../support/servers/process.js';

/** A path with no file yet, in a folder that goes when the test ends. */
export function freshPath(): string {
  const folder = temporaryFolder('sqlite');
  onTestFinished(() => removeFolder(folder));
  return join(folder, 'cache.db');
}
