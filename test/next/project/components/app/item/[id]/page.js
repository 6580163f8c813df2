import { item } from '../../../item.js';

export const generateStaticParams = () => [{ id: 'built' }];

export default async function Item({ params }) {
  return <p>{await item((await params).id)}</p>;
}
