// Who approved a statement.

/** The names of a statement's approvers under a roster. */
async function approversOf(statement, roster, deploymentKey) {
  const subject = await hashOfText(
    canonical({
      type: "cpod/subject/v1",
      deployment_key: deploymentKey,
      statement: without(statement, "signature", "approvals", "ordered_at", "issued_at"),
    }),
  );
  const genuine = await filterAsync(statement.approvals, (approval) => {
    const operator = roster.operators.find(({ name }) => name === approval.operator);
    return operator && approval.subject === subject && isSignedBy(approval, operator.public_key);
  });
  return distinct(pluck(genuine, "operator"));
}

async function isApproved(statement, roster, deploymentKey) {
  const approvers = await approversOf(statement, roster, deploymentKey);
  return approvers.length >= roster.m && approvers.length === statement.approvals.length;
}

function batchDigest(commitments) {
  return hashOfText(`cpod/erased-batch/v1\x00${commitments.join("")}`);
}
