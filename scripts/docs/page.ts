import { readFileSync } from 'node:fs';

export interface Block {
  file: string;
  /** The line of the page on which the code starts, counted from 1. */
  line: number;
  code: string;
}

export interface Page {
  file: string;
  /** The TypeScript blocks. */
  blocks: Block[];
  /** The page's lines, with every fenced block blanked. */
  prose: string[];
}

const FENCED_BLOCK = /^[ \t]*(`{3,})(\w*).*\n([\s\S]*?)^[ \t]*\1[ \t]*$/gm;

export function readPage(file: string): Page {
  const text = readFileSync(file, 'utf8').replaceAll('\r\n', '\n');
  const blocks: Block[] = [];
  const prose = text.replace(FENCED_BLOCK, (block, _fence, language, code, offset) => {
    if (language === 'ts' || language === 'typescript') {
      blocks.push({ file, line: text.slice(0, offset).split('\n').length + 1, code });
    }
    return block.replace(/[^\n]/g, '');
  });
  return { file, blocks, prose: prose.split('\n') };
}
