import { readFileSync } from 'node:fs';

export interface Block {
  file: string;
  /** The line of the page on which the code starts, counted from 1. */
  line: number;
  code: string;
}

/** A fenced block of any language. */
export interface Fence extends Block {
  /** What follows the opening backticks: the language, and then any other words. */
  info: string[];
}

export interface Page {
  file: string;
  fences: Fence[];
  /** The TypeScript blocks. */
  blocks: Block[];
  /** The page's lines, with every fenced block blanked. */
  prose: string[];
}

const FENCED_BLOCK = /^[ \t]*(`{3,})(.*)\n([\s\S]*?)^[ \t]*\1[ \t]*$/gm;

export function readPage(file: string): Page {
  const text = readFileSync(file, 'utf8').replaceAll('\r\n', '\n');
  const fences: Fence[] = [];
  const prose = text.replace(FENCED_BLOCK, (block, _ticks, info, code, offset) => {
    const line = text.slice(0, offset).split('\n').length + 1;
    fences.push({ file, line, code, info: info.trim().split(/\s+/) });
    return block.replace(/[^\n]/g, '');
  });
  const blocks = fences.filter(({ info }) => info[0] === 'ts' || info[0] === 'typescript');
  return { file, fences, blocks, prose: prose.split('\n') };
}
