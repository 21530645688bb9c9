// Next.js calls this once, as its server starts. To run jobs elsewhere, delete this file and start `jr-node`.
export async function register() {
  if (process.env.NEXT_RUNTIME === 'nodejs') {
    const { JR } = await import('job-reactor');
    JR.configure({ port: false });
    await JR.startNode();
  }
}
